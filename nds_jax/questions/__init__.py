"""What a fitted system answers: a file for each kind of question, and a plain function for each."""
