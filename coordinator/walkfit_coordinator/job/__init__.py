"""What a job asks for, and what it reports while it runs and when it ends."""
