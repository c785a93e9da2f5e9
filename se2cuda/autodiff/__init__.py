"""The derivatives of solved problems. None of them unrolls an iteration."""
