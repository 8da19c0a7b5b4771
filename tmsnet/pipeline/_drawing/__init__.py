"""Drawing a recording's figures in helper processes, while its analysis goes on."""
