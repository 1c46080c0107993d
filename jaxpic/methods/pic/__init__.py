"""`jaxpic.pic`: the `function`, its compiled `run`, its run on the `host`, and its `checks`."""
