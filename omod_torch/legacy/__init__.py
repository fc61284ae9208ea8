"""What only earlier releases need: revisions of networks, and names that have moved."""
