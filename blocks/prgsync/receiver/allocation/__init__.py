"""Which allocations a slot holds, by search or from a schedule."""
