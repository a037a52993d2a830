"""The methods of Shen, Browell and Castro-Camilo (2025), and what only they use."""
