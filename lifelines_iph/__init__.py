"""Phase-type survival and mortality models for lifelines."""
