"""How often each test rejects a true null, each band holds, and the findings are wrong."""
