"""The local quadratic model: its units, and its dense, Krylov and bounded forms."""
