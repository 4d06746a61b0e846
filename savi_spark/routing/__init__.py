"""The route: which way the decoded rows reach the fold."""
