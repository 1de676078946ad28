"""From the variables x to the limit state g: formulas, system logic, Python functions and commands."""
