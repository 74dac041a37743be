"""Powers, the sign, the logarithm and Stieltjes functions: integrals of the resolvent."""
