"""What all other rows say of each row, in one draw. Nothing here changes the state."""
