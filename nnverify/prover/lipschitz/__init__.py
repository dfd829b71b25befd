"""The steps that bound a Lipschitz constant from above and from below."""
