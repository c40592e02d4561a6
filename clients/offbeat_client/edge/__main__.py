from offbeat_client.edge.cli import main

main()
