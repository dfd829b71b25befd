"""What a question means: a property as cases of linear rows, the targets of a Lipschitz bound, and their witnesses."""
