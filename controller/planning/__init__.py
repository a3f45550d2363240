"""Operator placement and operand routing for maximum network lifetime."""
