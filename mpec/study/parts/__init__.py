"""Parts that any model may use: migration, firms, quadrature, inequality and options."""
