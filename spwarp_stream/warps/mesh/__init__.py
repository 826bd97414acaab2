"""The paper's mesh: its energy, its sparse rows and its multigrid solver."""
