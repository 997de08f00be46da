"""The search over λ, the other penalty weights and the unknown terms."""
