"""`jaxpic.scan`. The `function` deals batches of responses to a `worker` for each device.

A `linear` response waits for `passes` that its batch shares. The `journal` is the checkpoint.
"""
