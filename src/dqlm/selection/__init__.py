"""The automatic model's candidates: how they are drawn, ranked and averaged."""
