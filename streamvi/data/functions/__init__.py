"""The functions and operators that a formula may use, with R's meanings."""
