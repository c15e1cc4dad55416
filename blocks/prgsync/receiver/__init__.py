"""From samples to slots, allocations, channel estimates and equalized layers."""
