"""Each group keeps a state of fixed size between rounds, which a nightly job stores."""
