"""Counterfactual losses of models that sometimes abstain (Choe, Gangrade and Ramdas 2023)."""
