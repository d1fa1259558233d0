"""`whosebeat load`: many beds in real time, to find out how many an installation holds."""
