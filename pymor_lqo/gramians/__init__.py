"""What a reductor may ask of a system, and the answers that do not depend on the excitation."""
