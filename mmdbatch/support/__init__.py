"""What every stage needs: argument checks, random streams, devices, memory, files and ranks."""
