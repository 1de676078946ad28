"""Results as labelled arrays: their layout, their store, and what people read of them."""
