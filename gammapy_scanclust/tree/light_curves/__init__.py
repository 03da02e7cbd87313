"""Light curves: the unbinned one of a tree, its steps, and the binned ones of other programs."""
