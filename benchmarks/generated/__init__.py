"""Random formula models with known answers, and a study of rbcv's intervals on them."""
