"""The test of state dependence: what a price change sets in motion, told apart from what the past merely predicts.

Lasting tastes make past purchases predict today's, but only habit or stockpiling gives past prices an effect. So all
here is measured from past prices, in a logit of its own that depends on no fitted model.
"""
