"""`jaxpic.pic`: the `function`, its `run`, and the `checks` behind the cautions in its summary."""
