"""Who is infected, who is susceptible, and which flows are new infections."""
