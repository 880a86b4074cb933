"""The methods. Each turns an equation into an operator that schemes can step."""
