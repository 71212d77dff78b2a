"""Parts that any model may use: migration, gravity, firms, quadrature, inequality and options."""
