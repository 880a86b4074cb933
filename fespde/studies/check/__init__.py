"""Which of the theorems' assumptions an equation meets, and so which orders are guaranteed."""
