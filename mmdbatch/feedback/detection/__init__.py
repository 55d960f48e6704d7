"""Which loss the model trains on. Every rule that decides it is in this folder.

The shapes of a step give the candidates, and its values can refute some. In the trial, the first
samples' gradients vote on the rest. If they refute all, the loss is none that we know, and its
gradient is the residual. `decision.py` weighs this evidence.
"""
