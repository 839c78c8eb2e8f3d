"""The paper's tables, an ablation, and the surrogates, over several truths."""
