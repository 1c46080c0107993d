"""`jaxpic.scan`: the search of `discover` for many responses, each against its window of X.

function  the public call
options   its options, once they are checked
job       deals batches of responses to the devices and the hosts
worker    one device's part: a p-value for each response, and a search if it may pass
tiles     the back end of a response that shares its passes over X
requests  the questions that it asks of a pass
passes    the passes over X that a batch shares
turns     lets a batch's searches take turns, so that they wait for the same pass
journal   the checkpoint
"""
