"""The methods that the paper compares with. The core imports none of them."""
