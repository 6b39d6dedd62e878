"""What a site's folder holds beside its state: settings, tokens and certificates."""
