"""`jaxpic.importance`: which inputs a trained model needs, given the others.

function     `importance` itself, and the test
conditional  the prediction of each input from the others
redraws      new values for an input, from the rows in which it is predicted alike
models       the calls of the user's model, with an input redrawn
losses       each row's loss
"""
