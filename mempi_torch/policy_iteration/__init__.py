"""The paper's method. Start with algorithm_1.py and algorithm_2.py; sweep.py is their tuned form."""
