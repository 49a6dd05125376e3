"""Cases, clocks, and jobs in processes of their own."""
