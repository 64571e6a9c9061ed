"""All that decides when a solve ends, and why.

``_rule`` states the verdict on a point. It fits a quadratic model in balanced units
(``_dense_model`` or ``_krylov_model``), measures the noise of the function (``_noise``), and tries
the model's claims along lines (``_lines``, ``_look``). ``_pause`` says when a solve asks for a
verdict, and ``_ending`` what follows from it.
"""
