"""Figures. Each takes an optional `ax`, returns the Figure and leaves pyplot's state alone."""
