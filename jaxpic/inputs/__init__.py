"""Reading and checking the user's data, whatever form it comes in. Nothing here is public."""
