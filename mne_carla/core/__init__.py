"""Sites, contacts and names: what every reader, reference and measure shares."""
