Iterate=None
