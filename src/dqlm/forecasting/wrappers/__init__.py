"""What is done to a series on its way to the experts, and undone on the way back.

No wrapper knows of another. `forecasting/pipeline.py` puts them in order.
"""
