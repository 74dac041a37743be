"""exp(tA) B with a small relative error in each entry, by Taylor's series after a shift.

If B and the entries of tA off its diagonal are non-negative, the shift makes every term so. That is
uniformisation: nothing cancels, however long a step is (Xue and Ye, Math. Comp. 82, 2013). Other
problems take short steps, as SciPy's do, and have no such guarantee.
"""
