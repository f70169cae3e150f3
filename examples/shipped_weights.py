"""Shipped min-sum weights in a bare decoder, plotted beside the unweighted and the exact one."""

import torchtwr as twr

code = twr.euclidean_code(16)  # the (255, 175) code
decoder = twr.JointLDPCDecoder(code, iterations=5, algorithm="max-log")
twr.load_weights(decoder, "learned-gspa4")

link = twr.Link(code, "bpsk", twr.FlatChannel(phase_deg=45))
results = twr.simulate(link, {"learned": twr.Receiver(link, decoder=decoder)}, [3, 3.5, 4], frames=1024)
results.plot("ber").figure.savefig("shipped_weights.png")
print(results.required_db("ber", 1e-2))
