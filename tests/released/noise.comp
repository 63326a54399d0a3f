# Noise, equations in differentials, and named arguments.
model noise
time 0 to 10

index place = north, south
compartments I = 1, X[place] = 10, Y = 5
param beta = 0.5, N = 100, mu = 20, gamma = 25, sd = 0.01, size[place] = [0.1, 0.2]
infected I

noise u[place] ~ ou(size[place], time=7)
noise drift ~ walk(sd=0.1)
noise w ~ white(0.1)
noise z ~ gamma(0.1)

dI(t) = (beta * (N - I) * I - (mu + gamma) * I) * dt + sd * I * (N - I) * dW(t)
dX[p] = (10 * exp(u[p]) - X[p]) * dt + 0.1 * X[p] * dB_1[p]
-> Y : 5 * exp(drift) + w
Y -> @ z

observe cases ~ negbin(mean=I, k=10)
prior beta ~ lognormal(meanlog=-0.7, sdlog=0.5)
prior gamma ~ gamma(mean=25, sd=2)

claim R0 = beta * N / (mu + gamma)
claim final(I) = 10 within 1e-4
