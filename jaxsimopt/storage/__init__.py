"""What is kept on disk: saved states, study folders, and the tables read from them."""
