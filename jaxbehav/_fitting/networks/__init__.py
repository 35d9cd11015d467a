"""Learn the hidden layers of networks. The last layer is then fitted like any other term."""
