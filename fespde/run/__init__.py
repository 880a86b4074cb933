"""The time loop, the sharing of paths over ranks, and running statistics."""
