"""The mathematics, on plain arrays, batched over stocks and training windows."""
